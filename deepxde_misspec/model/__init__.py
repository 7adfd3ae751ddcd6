"""The models that users hold, and what those keep between calls."""
