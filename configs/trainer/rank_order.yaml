# Tune model=rank_order as in section 5 of its paper, on 200 faulty queries that are made from 50 excerpts.
_target_: melodyhmm.searching.training.rank_order.RankOrderTuner
model: ${model}
seed: ${seed}
