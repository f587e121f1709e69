"""A fitted model as one ONNX file, made by running the model's own code on stand-ins for rows.

`graph` collects ONNX nodes. `stand_in`, `operators` and `tracing` turn torch and NumPy calls into
such nodes. `columns`, `cycles`, `quantiles` and `answers` make those calls, from raw columns to
predictions. `writing` puts the file together, once `checking` has compared it with the model.
"""
