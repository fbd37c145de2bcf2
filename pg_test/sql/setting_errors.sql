-- A value out of range, an unknown choice and a misspelled name are each refused.
\set VERBOSITY sqlstate
SET cardinal.io_weight = -1;
SET cardinal.estimator = guess;
SET cardinal.enable = off;
SHOW cardinal.enabled;
