"""The fully resolved model: electrolyte in the pores, and diffusion in each particle."""
