"""The paper's method: networks that are held to their equations at the user's points."""
