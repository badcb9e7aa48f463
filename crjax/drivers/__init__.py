"""What a user does, a folder for each. Drivers own the outermost `jit` and the precision; they
check, warn and raise, and return NumPy.
"""
