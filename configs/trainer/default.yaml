# Arguments of Lightning's Trainer. Add others as +trainer.max_time=00:01:00:00.
max_epochs: 5
accelerator: auto  # a CUDA GPU if there is one
devices: 1         # processes, which share each batch of data.batch_size
precision: 32-true
gradient_clip_val: null
log_every_n_steps: 10
enable_progress_bar: null  # null shows it on a terminal, and a line an epoch elsewhere
