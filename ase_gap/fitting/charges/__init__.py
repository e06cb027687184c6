"""Learn atomic charges from the labels, before the terms are fitted to what those leave."""
