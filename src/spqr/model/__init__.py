"""The equations of the model, in torch."""
