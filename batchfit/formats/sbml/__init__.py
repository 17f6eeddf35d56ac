"""SBML models. Their formulas become trees, which are walked, and never run as code."""
