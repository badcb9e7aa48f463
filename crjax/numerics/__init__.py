"""Special functions, loops and searches that vectorise well under XLA."""
