"""What the families of models share. Nothing here names a family."""
