"""The estimate under the model: localising, association, bundle adjustment, mapping and tracking."""
