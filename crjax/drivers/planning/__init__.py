"""Small simulations that answer one question: how much effort, and how often would this cover?"""
