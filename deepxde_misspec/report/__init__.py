"""`diagnose`: from data to a diagnosis in one call, and its report."""
