"""One CalcJob per stage of the engine, and their parser."""
