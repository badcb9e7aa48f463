"""The command line, file readers and adapters."""
