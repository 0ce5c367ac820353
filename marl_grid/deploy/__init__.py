"""Exports: trained agents as ONNX files or a fitted rule, and their runtime. Nothing here imports torch or ray."""
