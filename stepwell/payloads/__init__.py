"""Encryption and object storage for users' values, and the Temporal and LangGraph codecs that apply them."""
