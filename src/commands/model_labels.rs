//! The labels by which a comparison tells apart models that share a name.

/// Returns a label for each of the `names`. A name that occurs once is its own label. A repeated
/// name is replaced by what `label_repeated` returns for its index.
pub fn distinct_labels(names: &[String], label_repeated: impl Fn(usize) -> String) -> Vec<String> {
    let mut labels = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if names.iter().filter(|other| *other == name).count() > 1 {
            labels.push(label_repeated(index));
        } else {
            labels.push(name.clone());
        }
    }
    labels
}
