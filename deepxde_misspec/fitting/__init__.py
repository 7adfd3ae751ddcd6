"""The statistics of one fit: scales, evidence, schedules, refinement and the report."""
