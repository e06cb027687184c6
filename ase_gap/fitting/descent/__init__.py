"""Learn the parameters of a site model by stochastic gradient descent on labelled frames."""
