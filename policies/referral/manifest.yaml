needs: [grants, tasks]
