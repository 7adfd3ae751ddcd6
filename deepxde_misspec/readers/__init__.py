"""What makes a `Problem` of the things that users write."""
