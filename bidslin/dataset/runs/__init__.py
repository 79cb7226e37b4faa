"""Finding BOLD runs, with their timing and the files that go with them."""
