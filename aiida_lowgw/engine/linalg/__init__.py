"""Linear algebra. It knows no physics."""
