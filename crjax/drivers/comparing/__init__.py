"""Models side by side, checks of one fit, and two populations compared."""
