"""Tables, figures and TensorBoard events."""
