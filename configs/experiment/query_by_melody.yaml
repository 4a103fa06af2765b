# @package _global_
# Run the query-by-melody paper's best variant: variable tempo, and harmonics with scaled noise.
# The paper searches only the written key. If your queries are in the played key, add model.all_keys=false.
defaults:
  - override /tracker: hsn
  - override /model: tempo_varying
