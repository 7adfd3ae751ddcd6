"""From the learned term to formulas: search engines, simplification and refitting."""
