kind: file
path: ??? # YAML with the matrices, such as the model.yaml of an earlier audit
