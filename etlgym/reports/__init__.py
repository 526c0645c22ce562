"""`etlgym.report`: one table and the figures that compare several methods."""
