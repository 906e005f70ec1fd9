// A list of any length. Only the rows in sight exist, and each stays the same element, so that no click is lost.

const SPARE_ROWS = 5; // Above and below those in sight, for scrolling and the Tab key.

class RowList {
  constructor(scroller, holder, choose) {
    Object.assign(this, { scroller, holder, choose, rows: new Map() });
  }

  // Items have a name. describe(item) gives its row's look, remark and age, and whether it is selected.
  show(items, describe) {
    const { scroller, holder } = this, height = parseFloat(getComputedStyle(holder).getPropertyValue("--control"));
    holder.style.height = `${items.length * height}px`;
    const first = Math.max(0, Math.floor(scroller.scrollTop / height) - SPARE_ROWS);
    const inSight = items.slice(first, first + Math.ceil(scroller.clientHeight / height) + 2 * SPARE_ROWS);
    const names = new Set(inSight.map(item => item.name));
    for (const [name, row] of this.rows) {
      if (!names.has(name) && this.rows.delete(name)) row.remove();
    }
    inSight.forEach((item, place) => {
      const row = this.rows.get(item.name) ?? this.add(item.name), { look, remark, age, isSelected } = describe(item);
      if (holder.children[place] !== row) holder.insertBefore(row, holder.children[place] ?? null);
      row.style.top = `${(first + place) * height}px`;
      row.setAttribute("aria-current", Boolean(isSelected));
      row.children[0].className = look;
      write(row.children[2], remark);
      write(row.children[3], duration(age));
    });
  }

  add(name) {
    const row = element("button", element("i"), element("b", name), element("span"), element("time"));
    Object.assign(row, { title: name, onclick: () => this.choose(name) });
    this.rows.set(name, row);
    return row;
  }
}
