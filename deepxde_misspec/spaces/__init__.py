"""What a solution can be, a net or a spline, behind the one interface in `space`."""
