"""The preset "deep": train a message-passing network, whose features a fit then takes over."""
