"""What a model needs of the water that its loads enter, and the simplest such water: one well-mixed box."""
