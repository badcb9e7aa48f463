"""How well a model of the captures fits, and the criteria that compare models."""
