"""What a model is, what it needs and can do, and what a family of them offers."""
