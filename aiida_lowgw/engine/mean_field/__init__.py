"""The SCF and its stability, v_xc, exchange and the relaxation."""
