"""Fitting rows that Dask holds, through a quadratic model of their loss."""
