"""The one idea: a density is a start times LOrPE corrections on the unit cube."""
