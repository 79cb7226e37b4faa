"""Drawing maps on brains, and saving the pictures."""
