# Section 5 of the paper: 200 faulty queries from 50 excerpts.
_target_: melodyhmm.searching.training.rank_order.RankOrderTuner
model: ${model}
seed: ${seed}
