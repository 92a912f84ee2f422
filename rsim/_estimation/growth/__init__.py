"""The step that adds block terms to a fit: very large factors, cycles, fine detail and pairs."""
