"""Finding effect and variance maps that were made elsewhere."""
