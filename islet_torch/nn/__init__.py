"""The layer, what it saves, and heads on pretrained networks."""
