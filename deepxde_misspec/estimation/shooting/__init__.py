"""The fit of a `Problem` through the integrator: single shooting, led in by a filter."""
