"""Problems as the solver sees them: on flat vectors, with their derivatives."""
