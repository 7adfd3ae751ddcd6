"""One fit: from first guesses to a minimum of the negative log posterior."""
