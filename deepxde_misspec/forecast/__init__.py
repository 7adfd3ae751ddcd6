"""`simulate`: the corrected equation under new conditions."""
