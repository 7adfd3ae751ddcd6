"""Networks that are held to their equations at the user's points."""
