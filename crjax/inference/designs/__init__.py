"""What a design is, and the designs that several families share."""
