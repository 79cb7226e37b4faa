"""The frozen units of work, their fingerprints, and the plan that lists them."""
