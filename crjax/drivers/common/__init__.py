"""What all the drivers use: checks of arguments and data, compiling, messages and results."""
