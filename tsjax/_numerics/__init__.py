"""Array helpers that know nothing of yields."""
