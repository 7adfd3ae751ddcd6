"""What a solution can be, behind one interface."""
