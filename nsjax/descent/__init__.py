"""Methods that need only gradients: bundle, quasi-Newton and smeared gradient."""
