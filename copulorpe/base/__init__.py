"""What every model shares: errors, rows of data, labelled evaluation, files. It knows no model."""
