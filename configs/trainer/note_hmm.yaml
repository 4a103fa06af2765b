_target_: melodyhmm.training.note_hmm.NoteHMMTrainer
model: ${model}
viterbi_iterations: 5
baum_welch_iterations: 4
embedded_iterations: 2
