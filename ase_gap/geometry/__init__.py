"""From atoms to pair vectors, and from gradients on pair vectors back to atoms."""
