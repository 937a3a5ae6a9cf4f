"""Tucker algebra and decompositions. Tensors here carry a leading axis of outputs."""
