"""All the code that reads JAX's traced programs. A new version of JAX breaks it first."""
